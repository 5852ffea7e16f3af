-- The ledger file, format version 1, to which ledger_2.sql adds.
-- A row is a release with its cost, or a budget with its size.
-- Amounts are exact fractions written as text, such as 1/10. Times are ISO 8601, in UTC.
PRAGMA application_id = 1685086567; -- "dpag"
PRAGMA user_version = 1;

CREATE TABLE events (
    id          INTEGER PRIMARY KEY,
    time        TEXT NOT NULL,
    account     TEXT NOT NULL,
    kind        TEXT NOT NULL CHECK (kind IN ('budget', 'release')),
    epsilon     TEXT,
    rho         TEXT,
    delta       TEXT NOT NULL,
    unit        TEXT,
    description TEXT NOT NULL,
    query       TEXT,
    -- The account after this event, as JSON, so that a charge reads one row and not the whole history:
    -- {"budget": null or [measure, amount, delta], "spent": [epsilon or null, rho, delta], "releases": n, "unit": ...}
    -- It may also have "labels", the relative names that the account has been used under. Without it, they are unknown.
    state       TEXT NOT NULL,
    -- CRC-32 of the columns from time to state, as an ASCII JSON array with a comma and a space between items.
    checksum    INTEGER NOT NULL
);

CREATE INDEX events_by_account ON events (account, id);

CREATE TRIGGER events_are_not_updated BEFORE UPDATE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;

CREATE TRIGGER events_are_not_deleted BEFORE DELETE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
