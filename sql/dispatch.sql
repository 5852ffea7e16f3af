-- Sends a call to the macro for numbers or to the one for other types, when the query is bound. No macro has two
-- typed overloads, because DuckDB would then report a misspelt column as an ambiguous call.
-- A VARIANT passes for a DOUBLE whatever it holds. An untyped NULL passes for a VARIANT, unless it is coalesced.
CREATE OR REPLACE TEMP MACRO _dpagg_unless_variant_$own
    (_probe VARIANT, x, _given) AS _dpagg_other_$own(x::VARCHAR, _given),
    (_probe, x, _given) AS _dpagg_number_$own(x, _given);

CREATE OR REPLACE TEMP MACRO _dpagg_by_type_$own
    (_probe DOUBLE, x, _given) AS _dpagg_unless_variant_$own(coalesce(x, 0::UTINYINT), x, _given),
    (_probe, x, _given) AS _dpagg_other_$own(x, _given);

-- A value that uses an alias of the select list has no type yet, and passes for any: even `x IS NULL` for a DATE.
CREATE OR REPLACE TEMP MACRO _dpagg_unless_alias_$own
    (_probe DATE, x, _given) AS _dpagg_of_alias_$own(x, _given),
    (_probe, x, _given) AS _dpagg_by_type_$own(x, x, _given);
