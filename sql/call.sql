-- The result's type follows confidence: a number while that is left at false, and otherwise a struct.
CREATE OR REPLACE TEMP MACRO _dpagg_by_shape_$name
    (_confidence BOOLEAN, x, _given) AS _dpagg_unless_alias_$name(x IS NULL, x, _given),
    (_confidence, x, _given) AS _dpagg_unless_alias_${name}_interval(x IS NULL, x, _given);

CREATE OR REPLACE TEMP MACRO dp_$name (x, $signature) AS _dpagg_by_shape_$name(confidence, x, $arguments);
