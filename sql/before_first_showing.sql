-- The rows with each pattern of eligibility, apart for those up to their user's first showing of one
-- resource and those after it, for about one user in `every`.
SELECT pattern, coalesce(position > first_shown, false) AS after, count(*)
FROM (
    SELECT
        pattern,
        rowid AS position,
        min(rowid) FILTER (resource = {{resource}}) OVER (PARTITION BY user_number) AS first_shown
    FROM events
    WHERE hash(user_number) % {{every}} = 0
)
GROUP BY ALL
