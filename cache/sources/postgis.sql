-- Version counters for parcelmesh's strict mode, protocol 1.
-- Running this again is safe, and makes every peer fetch the table anew.

CREATE SCHEMA IF NOT EXISTS parcelmesh;

-- The one to four quadtree cells that count a write to this geometry.
CREATE OR REPLACE FUNCTION parcelmesh.cells_written(shape geometry)
RETURNS TABLE (cell bigint, geom geometry) LANGUAGE plpgsql STABLE ROWS 2 AS $$
DECLARE
    margin CONSTANT float8 := 1e-5;
    box box3d;
    -- From here on, as shares of the world's width and height.
    west float8; south float8; east float8; north float8;
    depth int := 16;
BEGIN
    BEGIN
        box := Box3D(CASE ST_SRID(shape) WHEN 0 THEN shape ELSE ST_Transform(shape, 4326) END);
    EXCEPTION WHEN internal_error THEN
        box := NULL;  -- What PROJ cannot place must not stop the write.
    END;
    west := (ST_XMin(box) - margin + 180) / 360;
    east := (ST_XMax(box) + margin + 180) / 360;
    south := (ST_YMin(box) - margin + 90) / 180;
    north := (ST_YMax(box) + margin + 90) / 180;
    IF (west >= 0 AND west < east AND east < 1 AND south >= 0 AND south < north AND north < 1)
            IS NOT TRUE THEN
        west := 0; south := 0; east := 0; north := 0; depth := 0;
    END IF;
    WHILE greatest(east - west, north - south) * 2 ^ depth > 1 LOOP
        depth := depth - 1;
    END LOOP;
    FOR x IN floor(west * 2 ^ depth)::int .. floor(east * 2 ^ depth)::int LOOP
        FOR y IN floor(south * 2 ^ depth)::int .. floor(north * 2 ^ depth)::int LOOP
            cell := 1;
            FOR place IN REVERSE depth - 1 .. 0 LOOP
                cell := cell * 4 + (y >> place & 1) * 2 + (x >> place & 1);
            END LOOP;
            geom := ST_MakeEnvelope(
                x * 360 / 2 ^ depth - 180, y * 180 / 2 ^ depth - 90,
                (x + 1) * 360 / 2 ^ depth - 180, (y + 1) * 180 / 2 ^ depth - 90, 4326);
            RETURN NEXT;
        END LOOP;
    END LOOP;
END $$;

-- Its arguments are the counters' table and the geometry column, both quoted already.
CREATE OR REPLACE FUNCTION parcelmesh.count_write()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    IF TG_WHEN = 'BEFORE' THEN
        -- The lock on this row lasts until the commit, which puts the numbers in commit order.
        -- It is taken before any feature's, so that writers queue and do not deadlock.
        EXECUTE format('UPDATE %s SET version = version + 1 WHERE cell = 0', TG_ARGV[0]);
        RETURN NULL;
    END IF;
    EXECUTE format(
        'INSERT INTO %1$s (cell, version, geom)
         SELECT DISTINCT ON (written.cell)
                written.cell, (SELECT version FROM %1$s WHERE cell = 0), written.geom
         FROM (%2$s) AS shapes (shape), parcelmesh.cells_written(shape::geometry) AS written
         ON CONFLICT (cell) DO UPDATE SET version = excluded.version',
        TG_ARGV[0],
        format(CASE TG_OP
            WHEN 'INSERT' THEN 'SELECT %s FROM new_rows'
            WHEN 'DELETE' THEN 'SELECT %s FROM old_rows'
            WHEN 'UPDATE' THEN 'SELECT %1$s FROM old_rows UNION ALL SELECT %1$s FROM new_rows'
            ELSE 'SELECT NULL::geometry'
        END, TG_ARGV[1]));
    RETURN NULL;
END $$;

-- It runs with its owner's rights, so that writers need none on the counters.
REVOKE ALL ON FUNCTION parcelmesh.count_write() FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format(
        'ALTER FUNCTION parcelmesh.count_write() SET search_path = pg_catalog, %s, pg_temp',
        (SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'postgis'));
END $$;

CREATE OR REPLACE PROCEDURE parcelmesh.start_counting(
    schema_name text, table_name text, column_name text DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    features regclass := format('%I.%I', schema_name, table_name);
    counters text := format('%I.%I', schema_name, table_name || '_versions');
    is_new boolean := to_regclass(counters) IS NULL;
    shapes text[];
    each record;
BEGIN
    IF octet_length(table_name || '_versions') > 63 THEN
        RAISE 'The name % leaves no room for _versions; shorten it.', features;
    END IF;
    IF (SELECT relkind <> 'r' FROM pg_class WHERE oid = features)
            OR EXISTS (SELECT FROM pg_inherits WHERE features IN (inhrelid, inhparent)) THEN
        RAISE 'Some writes to % would miss its triggers; use a plain table.', features;
    END IF;
    SELECT array_agg(attname) INTO shapes FROM pg_attribute
    WHERE attrelid = features AND atttypid IN ('geometry'::regtype, 'geography'::regtype)
        AND attname = coalesce(column_name, attname);
    IF cardinality(shapes) IS DISTINCT FROM 1 THEN
        RAISE 'It is not clear which geometry of % is served; name it with --geometry.', features;
    END IF;

    IF is_new THEN
        EXECUTE format('CREATE TABLE %s (cell bigint PRIMARY KEY, version bigint NOT NULL,
                        geom geometry(Polygon, 4326))', counters);
        EXECUTE format('CREATE INDEX ON %s USING gist (geom)', counters);
    END IF;
    FOR each IN SELECT grantee FROM pg_class, aclexplode(relacl)
                WHERE oid = features AND privilege_type = 'SELECT' LOOP
        EXECUTE format('GRANT SELECT ON %s TO %s', counters,
                       CASE each.grantee WHEN 0 THEN 'PUBLIC' ELSE each.grantee::regrole::text END);
    END LOOP;
    FOR each IN SELECT * FROM (VALUES
        ('number', 'BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE', ''),
        ('insert', 'AFTER INSERT', 'REFERENCING NEW TABLE new_rows'),
        ('update', 'AFTER UPDATE', 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows'),
        ('delete', 'AFTER DELETE', 'REFERENCING OLD TABLE old_rows'),
        ('truncate', 'AFTER TRUNCATE', '')
    ) AS triggers (name, events, tables) LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER parcelmesh_%s %s ON %s %s FOR EACH STATEMENT
             EXECUTE FUNCTION parcelmesh.count_write(%L, %L)',
            each.name, each.events, features, each.tables, counters, quote_ident(shapes[1]));
    END LOOP;
    -- Starting from the time outnumbers what peers remember of a table that this one replaces.
    EXECUTE format(
        'INSERT INTO %1$s (cell, version, geom)
         SELECT cell, greatest($1, (SELECT max(version) + 1 FROM %1$s)), geom
         FROM (VALUES (0, NULL), (1, ST_MakeEnvelope(-180, -90, 180, 90, 4326))) AS v (cell, geom)
         ON CONFLICT (cell) DO UPDATE SET version = excluded.version', counters)
    USING (extract(epoch FROM clock_timestamp()) * 1e6)::bigint;
END $$;
