-- Whether a text column holds only whole numbers that fit 64 bits with a sign, or without one; any
-- codes that a number would spoil (007, or an id of many digits); only true and false; and only
-- JSON lists. Each is NULL without a value.
SELECT
    bool_and(digits AND try_cast(cell AS BIGINT) IS NOT NULL),
    bool_and(digits AND try_cast(cell AS UBIGINT) IS NOT NULL),
    bool_or(regexp_matches(cell, '^[+-]?0\d|^-?\d{16,}$')),
    bool_and(lower(cell) IN ('true', 'false')),
    bool_and(starts_with(cell, '[') AND json_valid(cell))
FROM (
    SELECT {{text}} AS cell, regexp_full_match(cell, '0|-?[1-9]\d{0,19}') AS digits FROM {{rows}}
)
