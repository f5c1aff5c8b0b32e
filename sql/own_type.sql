-- Whether a text column holds only whole numbers, and whether only true and false.
SELECT bool_and(regexp_full_match(cell, '0|-?[1-9]\d{0,14}')), bool_and(lower(cell) IN ('true', 'false'))
FROM (SELECT DISTINCT tidy({{column}}) AS cell FROM (FROM sample LIMIT 10000))
WHERE NOT is_blank(cell)
