-- What a text column holds, judged on its distinct values in the sample.
SELECT
    coalesce(sum(rows), 0) AS filled,
    count(*) AS different,
    coalesce(sum(rows) FILTER (CASE WHEN regexp_matches(cell, '[\d０-９]|(?i)inf') THEN
        coalesce(as_number(cell, '.'), as_number(cell, ',')) IS NOT NULL END), 0) AS numbers,
    coalesce(sum(rows) FILTER (regexp_full_match(cell, '0\d+|\d{16,}')), 0) AS codes,
    coalesce(sum(rows) FILTER (lower(cell) IN ('true', 'false')), 0) AS flags,
    coalesce(sum(rows) FILTER (regexp_full_match(cell, '0|-?[1-9]\d*')), 0) AS wholes,
    coalesce(sum(rows) FILTER (time_parts(cell).day <> ''), 0) AS dates,
    coalesce(sum(rows) FILTER (regexp_full_match(cell, '\[.*\]')), 0) AS lists
FROM (
    SELECT tidy({{column}}) AS cell, count(*) AS rows FROM sample GROUP BY cell
    ORDER BY hash(cell) LIMIT 5000
)
WHERE NOT is_blank(cell)
