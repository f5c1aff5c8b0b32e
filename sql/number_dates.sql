-- Which dates a column of numbers could be, by its first rows: the share that reads as 2024030100
-- does; whether all are a spreadsheet's days from 1995 to 2050; whether all read with a two-digit
-- year, and too many for chance; whether all read with the year last; and an example.
WITH numbers AS (
    SELECT value, CASE WHEN value = trunc(value) THEN digits END AS digits, count(*) AS rows
    FROM (
        SELECT {{number}} AS value, {{digits}} AS digits FROM {{view}} WHERE fault IS NULL
        LIMIT 200000
    )
    WHERE value IS NOT NULL
    GROUP BY ALL
)
SELECT
    sum(rows) FILTER (from_compact(digits) IS NOT NULL) / sum(rows),
    bool_and(value BETWEEN 34700 AND 54789),
    bool_and(length(digits) = 10 AND try_strptime(digits, '%y%m%d%H%M') IS NOT NULL)
        AND count(*) >= 20 AND count(DISTINCT digits[:8]) > 1,
    bool_and(coalesce(
        length(digits) IN (7, 8)
        AND year(try_strptime(lpad(digits, 8, '0'), ['%d%m%Y', '%m%d%Y'])) BETWEEN 1990 AND 2100,
        false
    )),
    min(digits)
FROM numbers
