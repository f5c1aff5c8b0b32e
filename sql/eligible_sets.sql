-- The distinct situations in which rows arrive: the resources listed, and the period between
-- two of the schedule's starts and ends.
CREATE TABLE situations AS
SELECT row_number() OVER (ORDER BY period, eligible) - 1 AS situation, eligible, period
FROM (SELECT DISTINCT eligible, {{period}} AS period FROM valid LIMIT {{most}});

SELECT count(*) FROM situations;
