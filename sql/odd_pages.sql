-- The pages, their rows, and the rows of those that repeat a position or have several users.
SELECT count(*), sum(size), coalesce(sum(size) FILTER (odd), 0), min(page_row) FILTER (odd)
FROM (
    SELECT page_row, count(*) AS size, bool_or(same_place) OR min({{user}}) < max({{user}}) AS odd
    FROM store.events
    GROUP BY page_row
);
