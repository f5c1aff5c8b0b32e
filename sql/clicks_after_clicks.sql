-- Among the first rows: the clicks on slots that follow a clicked one on their page, how many their
-- resources and slots would usually get, and all clicks.
SELECT
    coalesce(sum(click) FILTER (follows), 0),
    coalesce(sum(usual) FILTER (follows), 0),
    sum(click)
FROM (
    SELECT
        click,
        avg(click) OVER (PARTITION BY resource, slot) AS usual,
        sum(click) OVER (PARTITION BY page_row ORDER BY slot) > click AS follows
    FROM store.events
    WHERE rowid < {{most}}
)
