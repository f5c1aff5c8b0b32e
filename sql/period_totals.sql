-- Each period in time order: its commonest resource, the chance of that, its arrivals and outcomes.
SELECT
    mode(resource ORDER BY position) AS resource,
    median(propensity) AS propensity,
    sum(weight) AS size,
    sum(weight * {{outcome}}) AS outcome
FROM {{rows}}
WHERE position < {{most}}
GROUP BY {{period}}
ORDER BY min(position)
