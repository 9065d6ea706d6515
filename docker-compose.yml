# One whole job on this machine: `docker compose up`. The model and report.html appear in ./out.
#
#   AGENTS  how many agents [4]          SHARDS  your folder of shards, as ./name or /name [demo data]
#   METHOD  fast, linearized, ...        JOB     a job file inside this folder
#   OUT     one folder a job [./out]     RUN_AS  UID:GID of the daemons [10001:10001]
#
# docs/compose.md has the rest. Only keys that Compose 1.29 also knows are used.

x-confined: &confined
  image: ${D4L_IMAGE:-d4l-net:0.2.0}  # `prepare` builds it, and so again after an upgrade
  pull_policy: never
  # The engine still resolves the services. A stopped one's name now fails at once, and is not asked for outside.
  dns: 127.0.0.1
  user: ${RUN_AS:-10001:10001}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# Every service gets all of these, and takes those that it knows. A name without a value is passed on from the shell
# or from .env: Compose has no wildcard for that, so a test keeps the list complete.
x-options: &options {
  D4L_AGENTS: "${AGENTS:-4}", D4L_METHOD: "${METHOD:-}", D4L_JOB: "${JOB:-}",
  # the job
  D4L_ATOMS, D4L_SEED, D4L_DTYPE, D4L_PROBLEM, D4L_L1, D4L_L2, D4L_ATOM_L1, D4L_ATOM_L2, D4L_ATOM_NONZEROS,
  D4L_ATOM_NORM, D4L_BOUND, D4L_HUBER, D4L_CLASSIFIER_NORM, D4L_CLASSIFIER_OFFSET, D4L_LABEL_WEIGHT, D4L_RANK,
  D4L_ZETA, D4L_DEGRADATION, D4L_TOPOLOGY, D4L_WEIGHTS, D4L_STEPS, D4L_TOL, D4L_GAMMA0, D4L_GAMMA_DECAY,
  D4L_GAMMA_POWER, D4L_TAU_D, D4L_TAU_X, D4L_TAU_X_RULE, D4L_DICTIONARY_SURROGATE, D4L_BETA, D4L_INIT,
  D4L_CENTER, D4L_NORMALIZE, D4L_STANDARDIZE, D4L_COLUMN_SCALES, D4L_FIT_INCOMPLETE, D4L_TRANSPOSE, D4L_DROP,
  D4L_WIRE, D4L_MIN_AGENTS, D4L_MASKS, D4L_EPSILON, D4L_SAMPLE_NORM, D4L_DELTA,
  # the reader
  D4L_ARRAY, D4L_HEADER, D4L_ID_COLUMN, D4L_IGNORE_COLUMN, D4L_SKIP_LINES, D4L_DELIMITER, D4L_DECIMAL,
  D4L_ENCODING, D4L_MISSING, D4L_DROP_INCOMPLETE, D4L_PATCH_SIZE, D4L_STRIDE, D4L_LABELS,
  # the daemons
  D4L_ROUND_INTERVAL, D4L_DEAD_AFTER, D4L_EVICT_AFTER, D4L_GIVE_UP_AFTER, D4L_LOG_FORMAT, D4L_INSECURE,
  D4L_THREADS, D4L_MEMORY, D4L_KERNEL, D4L_CHECKPOINT_EVERY, D4L_POLICY }

services:
  # Refuses what the daemons could only fail at or wait on, and writes the demo data.
  # It alone is root, because the engine creates OUT and the volumes for root.
  prepare:
    <<: *confined
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${BASE:-python:3.11-slim}
        EXTRAS: ${EXTRAS:-}
    command: [python, -P, -m, d4l_net.cli.compose, prepare]
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETGID, SETUID]
    network_mode: none
    working_dir: /project
    environment:
      <<: *options
      OUT: ${OUT:-./out}
      SHARDS: ${SHARDS:-}
      RUN_AS: ${RUN_AS:-10001:10001}
    volumes:
      - .:/project:ro
      - ${OUT:-./out}:/out
      - ${SHARDS:-demo}:/shards:ro
      - demo:/demo
      - token:/token

  coordinator:
    <<: *confined
    command: [unless-done, d4l-coordinator, start, --report]
    working_dir: /project
    environment:
      <<: *options
      D4L_BIND: tcp://0.0.0.0:5550
      D4L_METRICS: 0.0.0.0:9550
      D4L_OUT: /out
      D4L_AGENT_TOKEN_COPY: /token/agent.token
      # For the health check and `docker compose exec coordinator d4l-coordinator watch`.
      D4L_COORDINATOR: tcp://127.0.0.1:5550
      D4L_TOKEN_FILE: /out/admin.token
    volumes:
      - .:/project:ro
      - ${OUT:-./out}:/out
      - token:/token
    depends_on:
      prepare: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, d4l-coordinator, status]
      interval: 15s
      timeout: 30s
      start_period: 60s
    restart: on-failure:5
    stop_grace_period: 30s

  agent:
    <<: *confined
    command: [unless-done, d4l-agent, start]
    deploy:
      replicas: ${AGENTS:-4}
    cpus: ${AGENT_CPUS:-0}  # 0 is no limit
    mem_limit: ${AGENT_MEMORY:-0}
    environment:
      <<: *options
      D4L_COORDINATOR: tcp://coordinator:5550
      D4L_TOKEN_FILE: /token/agent.token
      D4L_BIND: 0.0.0.0:5551
      D4L_SHARDS: /shards
      D4L_STATE: /state
      # A folder for each user, because the volume outlives a change of RUN_AS.
      D4L_LEASE_FILE: /lease/${RUN_AS:-10001:10001}/lease.json
      D4L_HEALTH_FILE: /tmp/alive
      D4L_POLICY: /token/policy.toml  # `prepare` copies it there, since agents do not see the clone
    volumes:
      - ${SHARDS:-demo}:/shards:ro
      - ${OUT:-./out}/agents:/state
      - token:/token:ro
      - /lease  # anonymous, so each replica has its own and gets its id back after a restart
    # Not service_healthy: an agent waits for the coordinator by itself, so no health check can fail a job.
    depends_on:
      prepare: {condition: service_completed_successfully}
      coordinator: {condition: service_started}
    healthcheck:
      test: [CMD-SHELL, "find /tmp/alive -mmin -1 | grep -q ."]
      interval: 5s
      timeout: 10s
      start_period: 60s
    restart: on-failure:5
    stop_grace_period: 30s

  # Says where the results are. `docker compose run --rm result` runs the job, and exits 0 only if it succeeded.
  result:
    <<: *confined
    command: [python, -P, -m, d4l_net.cli.compose, result]
    environment:
      <<: *options
      OUT: ${OUT:-./out}
      D4L_COORDINATOR: tcp://coordinator:5550
      D4L_TOKEN_FILE: /out/admin.token
    volumes:
      - ${OUT:-./out}:/out:ro
      - token:/token
    depends_on:
      prepare: {condition: service_completed_successfully}
      agent: {condition: service_started}

networks:
  default:
    internal: true  # the containers reach each other, and nothing else

volumes:
  demo:
  token:
