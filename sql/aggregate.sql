-- An aggregate of numbers. Python has no aggregate UDFs, so list() gathers each group for a scalar one.
-- try() keeps a bad cell from raising an error that quotes it. first(random()) tags each group, so that a
-- second draw for it is caught. With two aggregates in a macro, DuckDB itself rejects OVER, FILTER and
-- DISTINCT. The last overload only refuses.
CREATE OR REPLACE TEMP MACRO _dpagg_number_$own (x, _given) AS
    _dpagg_release$shape(list(try(x::DOUBLE)), first(random()), _dpagg_ticket('$name', true, _given));

CREATE OR REPLACE TEMP MACRO _dpagg_other_$own
    (x BOOLEAN, _given) AS _dpagg_number_$own(x, _given),
    (x, _given) AS _dpagg_release$shape(list(NULL::DOUBLE), count(try(x)), _dpagg_ticket('$name', false, _given));

-- The binder refuses to coalesce text or a date with a number.
CREATE OR REPLACE TEMP MACRO _dpagg_of_alias_$own (x, _given) AS _dpagg_number_$own(coalesce(x, NULL::UTINYINT), _given);
