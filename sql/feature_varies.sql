-- Whether a feature that is constant in the sample varies anywhere in the log.
SELECT min(value) <> max(value) OR count(value) NOT IN (0, count(*))
FROM (SELECT {{value}} AS value FROM valid)
