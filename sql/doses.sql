-- A resource that is a number: how many values it has, how many of them have decimals, their range,
-- and the largest propensity and the mean of its inverse.
SELECT
    count(DISTINCT dose), count(DISTINCT dose) FILTER (dose <> trunc(dose)), min(dose), max(dose),
    max(propensity), avg(1 / propensity) FILTER (propensity > 0)
FROM (SELECT {{dose}} AS dose, {{propensity}} AS propensity FROM {{rows}})
WHERE isfinite(dose)
