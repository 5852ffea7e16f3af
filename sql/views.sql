-- The ledger, as seen from SQL.
CREATE OR REPLACE TEMP VIEW dp_budget AS SELECT unnest(_dpagg_balances('$token'), recursive := true);
CREATE OR REPLACE TEMP VIEW dp_ledger AS SELECT unnest(_dpagg_events('$token'), recursive := true);
