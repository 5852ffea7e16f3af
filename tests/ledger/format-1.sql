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
    -- The account after this event, as JSON, so that a charge reads one row and not the whole history.
    state       TEXT NOT NULL,
    -- CRC-32 of the columns from time to state, as a JSON array.
    checksum    INTEGER NOT NULL
);
INSERT INTO "events" VALUES(1,'2026-12-20T01:15:06.283803+00:00','people','budget','10',NULL,'1/1000000',NULL,'budget set to ε 10, δ 1e-06',NULL,'{"budget": ["epsilon", "10", "1/1000000"], "spent": ["0", "0", "0"], "releases": 0, "unit": null}',2908550116);
INSERT INTO "events" VALUES(2,'2026-12-20T01:15:06.284006+00:00','panel','budget',NULL,'2','0',NULL,'budget set to ρ 2, δ 0',NULL,'{"budget": ["rho", "2", "0"], "spent": ["0", "0", "0"], "releases": 0, "unit": null}',3578750030);
INSERT INTO "events" VALUES(3,'2026-12-20T01:15:06.284194+00:00','people','release','1','1/2','0',NULL,'dp_trimmed_mean(eps=1, a=0, b=100)','SELECT dp_trimmed_mean(x, 1, 0, 100) FROM people','{"budget": ["epsilon", "10", "1/1000000"], "spent": ["1", "1/2", "0"], "releases": 1, "unit": null}',3162113924);
INSERT INTO "events" VALUES(4,'2026-12-20T01:15:06.284334+00:00','people','release','1/2','1/8','1/10000000',NULL,'group selection',NULL,'{"budget": ["epsilon", "10", "1/1000000"], "spent": ["3/2", "5/8", "1/10000000"], "releases": 2, "unit": null}',2758857602);
INSERT INTO "events" VALUES(5,'2026-12-20T01:15:06.284454+00:00','panel','release',NULL,'1/2','0','person','dp_trimmed_mean(eps=1, a=0, b=100, noise=arsinh_normal)',NULL,'{"budget": ["rho", "2", "0"], "spent": [null, "1/2", "0"], "releases": 1, "unit": "person"}',2387552945);
CREATE INDEX events_by_account ON events (account, id);
CREATE TRIGGER events_are_not_updated BEFORE UPDATE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
CREATE TRIGGER events_are_not_deleted BEFORE DELETE ON events
BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END;
COMMIT;
