-- Numbers the users from 0, in the order of their first rows. A row without an id is a user of its
-- own. The sizes are the users, and the rows of the user that the average row belongs to.
CREATE TABLE users AS
SELECT user_key, (row_number() OVER (ORDER BY first_row) - 1)::INTEGER AS user_number, user_rows
FROM (
    SELECT {{key}} AS user_key, min(source_row) AS first_row, sum(impressions) AS user_rows
    FROM valid
    GROUP BY user_key
);

SELECT count(*), sum(user_rows ^ 2) / sum(user_rows), count(*) FILTER (user_key[1] <> '=')
FROM users;
