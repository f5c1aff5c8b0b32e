-- Joins a separate log of clicks to the impressions, and gives each click a verdict.
-- Each id has its first impression, by time and then by row.
CREATE TABLE impression_ids AS
SELECT {{impression_id}} AS id, count(*) AS copies, min({{impression_time}}) AS time,
    {{first_row}} AS source_row
FROM {{view}}
WHERE fault IS NULL AND skipped IS NULL AND id IS NOT NULL
GROUP BY id;

-- Times are compared at the coarser precision: a click is at some time from `earliest` to `latest`.
CREATE TABLE verdicts AS
SELECT
    {{earner}}.source_row AS impression_row,
    click.source_row AS click_row,
    click.id AS click_id,
    click.reward,
    click.time AS click_time,
    greatest(click.time - {{earner}}.time, 0) AS delay,
    first.copies > 1 AS contested,
    CASE
        WHEN click.fault IS NOT NULL OR click.id IS NULL OR click.time IS NULL
            OR NOT isfinite(click.time) OR coalesce(click.value NOT IN (0, 1), true)
            OR coalesce(NOT isfinite(click.reward), click.value = 1) THEN 'invalid'
        WHEN click.value = 0 THEN 'no click'
        WHEN first.id IS NULL THEN 'orphan'
        WHEN click.latest < first.time AND {{timed}} THEN 'early'
        WHEN {{earner}}.id IS NULL OR click.earliest - {{earner}}.time > {{window}}
            OR (click.latest < {{earner}}.time AND {{timed}}) THEN 'late'
        ELSE 'in time'
    END AS verdict
FROM (
    SELECT *, time - {{before}} AS earliest, time + {{after}} AS latest
    FROM (
        SELECT source_row, fault, {{click_id}} AS id, {{click_time}} AS time,
            {{click_value}} AS value, {{click_reward}} AS reward
        FROM {{clicks}}
    )
) AS click
LEFT JOIN impression_ids AS first ON first.id = click.id
{{nearest}};

-- An impression counts as clicked once, however many of its clicks came in time. It earns the
-- rewards of them all.
CREATE VIEW joined AS
SELECT
    raw.*,
    (clicked.impression_row IS NOT NULL)::DOUBLE AS joined_click,
    coalesce(clicked.earned, 0) AS joined_reward,
    clicked.delay AS joined_delay,
    {{impression_id}} IS NULL OR (repeated.id IS NOT NULL AND {{unique}}) AS unjoinable
FROM {{view}} AS raw
LEFT JOIN (
    SELECT impression_row, sum(reward ORDER BY click_row) AS earned, min(delay) AS delay
    FROM verdicts WHERE verdict = 'in time' GROUP BY impression_row
) AS clicked ON clicked.impression_row = raw.source_row
LEFT JOIN (SELECT id, source_row AS first_row FROM impression_ids WHERE copies > 1) AS repeated
    ON repeated.id = {{impression_id}}
WHERE {{kept}};

SELECT verdict, count(*), count(DISTINCT impression_row), min(click_row), count(*) FILTER (contested)
FROM verdicts
GROUP BY verdict;
