-- NULL unless a text column holds only numbers as programs write them, so that a cast reads it:
-- either without a point, or with one that cannot be a thousands separator. Then whether they are
-- all written as whole. It is one expression of a query that asks this of every column in one pass.
CASE WHEN bool_and(regexp_full_match(
    nullif({{column}}, ''), '-?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d\d?)?'
)) AND coalesce(bool_or(CASE WHEN contains({{column}}, '.') THEN
    {{column}}[-4] <> '.' OR starts_with({{column}}, '0')
END), true) THEN
    NOT bool_or(contains({{column}}, '.') OR contains({{column}}, 'e') OR contains({{column}}, 'E'))
END
