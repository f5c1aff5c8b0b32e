-- Marks what is wrong with each row, one bit a problem, in the order of `Fault` in
-- replay/logs/checks/rows.py. A role that the log lacks has been given a value that passes.
CREATE VIEW checked AS
SELECT
    *,
    CASE
        WHEN skipped IS NOT NULL THEN 1
        WHEN fault IS NOT NULL THEN 2
        ELSE 4 * (resource IS NULL)::INTEGER
            + 8 * coalesce(
                click < 0 OR click <> trunc(click) OR click > coalesce(impressions, click), true
            )::INTEGER
            -- The lower bound keeps squared inverse propensities finite.
            + 16 * coalesce(propensity NOT BETWEEN 1e-100 AND 1, true)::INTEGER
            + 32 * coalesce(weight NOT BETWEEN 1 AND 1e100, true)::INTEGER
            + 64 * coalesce(NOT isfinite(time), true)::INTEGER
            + 128 * (resource IS NOT NULL AND {{unlisted}})::INTEGER
            + 256 * coalesce({{unscheduled}}, false)::INTEGER
            + 512 * ({{unjoinable}})::INTEGER
            -- The upper bound keeps the third powers of weighted rewards finite.
            + 1024 * coalesce(NOT abs(reward) <= 1e50, true)::INTEGER
            + 2048 * coalesce(
                impressions NOT BETWEEN 0 AND 1e15 OR impressions <> trunc(impressions)
                OR (impressions = 0 AND reward <> 0), true
            )::INTEGER
            + 4096 * ({{bad_outcome}})::INTEGER
    END AS problems
FROM {{rows}};

CREATE VIEW valid AS FROM checked WHERE problems = 0;

-- One pass counts each combination of problems, and the valid rows of each resource.
SELECT
    problems,
    CASE WHEN problems = 0 THEN resource END AS name,
    count(*),
    min(source_row),
    count(*) FILTER (click > 0),
    max(weight),
    sum(impressions),
    sum(impressions * weight),
    sum(impressions * weight / propensity)
FROM checked
GROUP BY problems, name
ORDER BY problems DESC
LIMIT {{most}};
