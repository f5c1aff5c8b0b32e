-- The resources that some page shows again, with how often and one such page, the commonest first.
SELECT resource, sum(times - 1) AS repeats, min(page_row)
FROM (
    SELECT resource, page_row, count(*) AS times FROM store.events GROUP BY ALL HAVING times > 1
)
GROUP BY resource
ORDER BY repeats DESC, resource;
