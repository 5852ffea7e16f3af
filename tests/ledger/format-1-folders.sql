PRAGMA application_id = 1685086567;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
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
    state       TEXT NOT NULL,
    checksum    INTEGER NOT NULL
);
INSERT INTO "events" VALUES(1,'2026-12-20T06:43:12.463469+00:00','/a/people.csv','budget','1',NULL,'0',NULL,'budget set to ε 1, δ 0',NULL,'{"budget": ["epsilon", "1", "0"], "spent": ["0", "0", "0"], "releases": 0, "unit": null}',1609301983);
INSERT INTO "events" VALUES(2,'2026-12-20T06:43:12.652300+00:00','/a/people.csv','release','1/2','1/8','0',NULL,'dp_count(eps=0.5)','group_by().agg(len)','{"budget": ["epsilon", "1", "0"], "spent": ["1/2", "1/8", "0"], "releases": 1, "unit": null}',2748430632);
INSERT INTO "events" VALUES(3,'2026-12-20T06:43:12.660412+00:00','/b/people.csv','budget','1',NULL,'0',NULL,'budget set to ε 1, δ 0',NULL,'{"budget": ["epsilon", "1", "0"], "spent": ["0", "0", "0"], "releases": 0, "unit": null}',3155354510);
INSERT INTO "events" VALUES(4,'2026-12-20T06:43:12.666039+00:00','/b/people.csv','release','1/4','1/32','0',NULL,'dp_count(eps=0.25)','group_by().agg(len)','{"budget": ["epsilon", "1", "0"], "spent": ["1/4", "1/32", "0"], "releases": 1, "unit": null}',2926502576);
CREATE INDEX events_by_account ON events (account, id);
CREATE TRIGGER events_are_not_updated BEFORE UPDATE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
CREATE TRIGGER events_are_not_deleted BEFORE DELETE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
COMMIT;
