-- What format version 2 adds to ledger.sql. Run on a format 1 file, it is the whole migration: no row changes.

-- A release that is charged to several accounts is one row of events, and a short row here for each other account.
CREATE TABLE shares (
    id       INTEGER PRIMARY KEY, -- in one sequence with those of events
    account  INTEGER NOT NULL,    -- accounts.number
    event    INTEGER NOT NULL,    -- events.id
    -- The account after it: its epsilon (or "-"), rho, delta and releases, with spaces between.
    -- Its unit is the event's. Its budget and labels are those of its own last row in events.
    spent    TEXT NOT NULL,
    checksum INTEGER NOT NULL     -- as in events, of the account's name, event and spent
);

CREATE INDEX shares_by_account ON shares (account);

CREATE TABLE accounts (name TEXT PRIMARY KEY, number INTEGER NOT NULL) WITHOUT ROWID;

-- The releases of queries on a snapshot. They hold noisy values only.
CREATE TABLE kept (
    key      TEXT NOT NULL,    -- SHA-256 of the snapshot's label, the policy and the query
    place    INTEGER NOT NULL, -- among the query's aggregations
    time     TEXT NOT NULL,
    content  BLOB NOT NULL,    -- an Arrow IPC stream
    checksum INTEGER NOT NULL, -- CRC-32 of content
    PRIMARY KEY (key, place)
);

CREATE TRIGGER shares_are_not_updated BEFORE UPDATE ON shares
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;

CREATE TRIGGER shares_are_not_deleted BEFORE DELETE ON shares
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;

PRAGMA user_version = 2;
