-- Numbers the pages of a log that has only positions: one starts wherever the position does not rise.
SELECT *, count(*) FILTER (opens) OVER (ORDER BY source_row) AS page_number
FROM (SELECT *, {{place}} <= lag({{place}}) OVER (ORDER BY source_row) AS opens FROM {{rows}})
