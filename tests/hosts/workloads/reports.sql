-- Reports on pgbench's tables: a sort, a hash join, a hash aggregate and one large value.
SELECT 'books balance', (SELECT sum(abalance) FROM pgbench_accounts) = sum(delta)
    FROM pgbench_history;
SELECT sum(place * abalance), max(filler) FROM (
    SELECT row_number() OVER (ORDER BY abalance, hashint4(aid), aid) AS place, abalance, filler
    FROM pgbench_accounts) AS ranked;
SELECT count(*), sum(a.abalance * b.bid), max(a.filler || b.filler)
    FROM pgbench_accounts a JOIN pgbench_accounts b ON a.aid + 1 = b.aid + 0;
SELECT count(*), sum(cardinality(members)) FROM (
    SELECT array_agg(filler) AS members FROM pgbench_accounts GROUP BY aid % 20000) AS groups;
SELECT md5(string_agg(aid || filler || abalance, ',' ORDER BY aid)) FROM pgbench_accounts;
\echo idle
