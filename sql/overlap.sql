-- For each resource, its rows and clicks, and the sums behind its coverage and effective
-- sample size. A row stands for weight / propensity rows of "always show this resource".
SELECT
    resource,
    count(*),
    sum(click),
    min(propensity),
    fsum({{weight}} / propensity),
    fsum(({{weight}} / propensity) ^ 2)
FROM {{rows}}
GROUP BY resource
