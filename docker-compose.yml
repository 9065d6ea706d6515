# One whole job on this machine: `docker compose up`. The model and report.html appear in ./out.
#
#   AGENTS  how many agents [4]          SHARDS  your folder of shards, as ./name or /name [demo data]
#   METHOD  fast, linearized, ...        JOB     a job file inside this folder
#   OUT     one folder a job [./out]     RUN_AS  UID:GID of the daemons [10001:10001]
#
# docs/compose.md has the rest. Only keys that Compose 1.29 also knows are used.

x-confined: &confined
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      BASE: ${BASE:-python:3.11-slim}
      EXTRAS: ${EXTRAS:-}
  user: ${RUN_AS:-10001:10001}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-job: &job
  D4L_AGENTS: ${AGENTS:-4}
  D4L_METHOD: ${METHOD:-}
  D4L_JOB: ${JOB:-}

# A variable without a value is passed on from the shell or from .env.
x-reading: &reading
  D4L_ARRAY:
  D4L_HEADER:
  D4L_ID_COLUMN:
  D4L_IGNORE_COLUMN:
  D4L_SKIP_LINES:
  D4L_DELIMITER:
  D4L_DECIMAL:
  D4L_ENCODING:
  D4L_DROP_INCOMPLETE:
  D4L_LABELS:

services:
  # Refuses what the daemons could only fail at or wait on, and writes the demo data.
  # It alone is root, because the engine creates OUT and the volumes for root.
  prepare:
    <<: *confined
    command: [python, -P, -m, d4l_net.cli.prepare]
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETGID, SETUID]
    network_mode: none
    working_dir: /project
    environment:
      <<: [*job, *reading]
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
    command: [d4l-coordinator, start, --report]
    working_dir: /project
    environment:
      <<: *job
      D4L_BIND: tcp://0.0.0.0:5550
      D4L_METRICS: 0.0.0.0:9550
      D4L_OUT: /out
      D4L_AGENT_TOKEN_COPY: /token/agent.token
      # For the health check and `docker compose exec coordinator d4l-coordinator watch`.
      D4L_COORDINATOR: tcp://127.0.0.1:5550
      D4L_TOKEN_FILE: /out/admin.token
      D4L_ROUND_INTERVAL:
      D4L_DEAD_AFTER:
      D4L_EVICT_AFTER:
      D4L_LOG_FORMAT:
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
    command: [d4l-agent, start]
    deploy:
      replicas: ${AGENTS:-4}
    environment:
      <<: *reading
      D4L_COORDINATOR: tcp://coordinator:5550
      D4L_TOKEN_FILE: /token/agent.token
      D4L_BIND: 0.0.0.0:5551
      D4L_SHARDS: /shards
      D4L_STATE: /state
      # A folder for each user, because the volume outlives a change of RUN_AS.
      D4L_LEASE_FILE: /lease/${RUN_AS:-10001:10001}/lease.json
      D4L_HEALTH_FILE: /tmp/alive
      D4L_LOG_FORMAT:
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
      interval: 15s
      timeout: 10s
      start_period: 60s
    restart: on-failure:5
    stop_grace_period: 30s

volumes:
  demo:
  token:
