PRAGMA application_id = 1685086567;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE accounts (name TEXT PRIMARY KEY, number INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "accounts" VALUES('people',0);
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
INSERT INTO "events" VALUES(1,'2026-12-21T10:45:37.348701+00:00','adults','budget','3',NULL,'0',NULL,'budget set to ε 3, δ 0',NULL,'{"budget": ["epsilon", "3", "0"], "spent": ["0", "0", "0"], "releases": 0, "unit": null, "labels": []}',1351327440);
INSERT INTO "events" VALUES(2,'2026-12-21T10:45:37.664921+00:00','adults','release','1','1/2','0',NULL,'count(*)','SELECT count(*) FROM adults','{"budget": ["epsilon", "3", "0"], "spent": ["1", "1/2", "0"], "releases": 1, "unit": null, "labels": []}',3991598528);
CREATE TABLE kept (
    key      TEXT NOT NULL,    -- SHA-256 of the snapshot's label, the policy and the query
    place    INTEGER NOT NULL, -- among the query's aggregations
    time     TEXT NOT NULL,
    content  BLOB NOT NULL,    -- an Arrow IPC stream
    checksum INTEGER NOT NULL, -- CRC-32 of content
    PRIMARY KEY (key, place)
);
INSERT INTO "kept" VALUES('f15bc07632e949467b62443555f8e69bfe534b9d90786900985751146c9e3853',0,'2026-12-21T10:45:37.683008+00:00',X'FFFFFFFFB00000001000000000000A000E000600050008000A000000000104001000000000000A000C000000040008000A0000003800000004000000010000000C00000008000C00040008000800000010000000040000000000000000000000070000007761726E696E67000100000014000000100014000800060007000C00000010001000000000000102100000001C0000000400000000000000020000007230000008000C0008000700080000000000000140000000FFFFFFFFA000000014000000000000000C0018000600050008000C000C000000000304001C0000002000000000000000000000000C001E001000040008000C000C00000050000000240000001800000001000000000000000000000000000600080007000600000000000001020000000000000000000000000000000000000000000000000000001900000000000000000000000100000001000000000000000000000000000000080000000000000028B52FFD2008410000E80300000000000000000000000000FFFFFFFF00000000',4128906821);
CREATE TABLE shares (
    id       INTEGER PRIMARY KEY, -- in one sequence with those of events
    account  INTEGER NOT NULL,    -- accounts.number
    event    INTEGER NOT NULL,    -- events.id
    -- The account after it: its epsilon (or "-"), rho, delta and releases, with spaces between.
    -- Its unit is the event's. Its budget and labels are those of its own last row in events.
    spent    TEXT NOT NULL,
    checksum INTEGER NOT NULL     -- as in events, of the account's name, event and spent
);
INSERT INTO "shares" VALUES(3,0,2,'1 1/2 0 1',1131704926);
CREATE INDEX events_by_account ON events (account, id);
CREATE TRIGGER events_are_not_updated BEFORE UPDATE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
CREATE TRIGGER events_are_not_deleted BEFORE DELETE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
CREATE INDEX shares_by_account ON shares (account);
CREATE TRIGGER shares_are_not_updated BEFORE UPDATE ON shares
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
CREATE TRIGGER shares_are_not_deleted BEFORE DELETE ON shares
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
CREATE VIEW identity AS SELECT 'a9ca03ffa22ff5c404a06f42af1d4f0b' AS id;
COMMIT;
