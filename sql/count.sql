-- A count of any type. Like NULL, NaN is not counted. aggregate.sql explains the rest.
CREATE OR REPLACE TEMP MACRO _dpagg_other_$own (x, _given) AS
    _dpagg_release_count$shape(count(try(x)), first(random()), _dpagg_ticket('$name', true, _given));

CREATE OR REPLACE TEMP MACRO _dpagg_number_$own (x, _given) AS
    _dpagg_other_$own(CASE WHEN NOT isnan(x::DOUBLE) THEN 1 END, _given);

CREATE OR REPLACE TEMP MACRO _dpagg_of_alias_$own (x, _given) AS
    _dpagg_other_$own(CASE WHEN x IS NOT NULL AND NOT (typeof(x) IN ('DOUBLE', 'FLOAT') AND x::VARCHAR LIKE '%nan') THEN 1 END, _given);
