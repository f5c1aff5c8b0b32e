-- Whether a text column holds only whole numbers, any codes that a number would spoil (007, or an
-- id of many digits), and only JSON lists. Each is NULL without a value.
SELECT
    bool_and(regexp_full_match(cell, '0|-?[1-9]\d{0,18}') AND try_cast(cell AS BIGINT) IS NOT NULL),
    bool_or(regexp_matches(cell, '^[+-]?0\d|^-?\d{16,}$')),
    bool_and(starts_with(cell, '[') AND json_valid(cell))
FROM (SELECT {{text}} AS cell FROM {{rows}})
