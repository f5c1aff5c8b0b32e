-- The click rate in consecutive blocks of equally many rows.
SELECT
    rowid * {{blocks}} // {{rows}} AS block,
    count(*),
    sum(click),
    fsum(click * {{weight}}) / fsum({{weight}}),
    min({{time}}),
    max({{time}})
FROM events
GROUP BY block
ORDER BY block
