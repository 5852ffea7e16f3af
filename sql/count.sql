-- A count of any type. Like NULL, NaN is not counted. aggregate.sql explains the rest.
CREATE OR REPLACE TEMP MACRO dp_$name
    (x DOUBLE, $signature) AS _dpagg_release_count(
        count(try(CASE WHEN NOT isnan(x::DOUBLE) THEN 1 END)), first(random()), _dpagg_ticket('$name', true, $arguments)),
    (x, $signature) AS _dpagg_release_count(
        count(try(x)), first(random()), _dpagg_ticket('$name', true, $arguments));
