# One machine's part in jobs that span several. Copy this into a folder of its own as docker-compose.yml.
# .env there says which part, with COMPOSE_PROFILES=hub or site, and holds any option as a D4L_* variable.
# docs/compose.md goes through it.

x-daemon: &daemon
  image: ${D4L_IMAGE:-d4l-net:0.2.0}
  pull_policy: never
  # Peers get the machine's own address, and its firewall applies, which a published port would bypass.
  network_mode: host
  env_file: .env
  user: ${RUN_AS:?put RUN_AS=UID:GID of this folder's owner into .env}
  volumes: [".:/here"]
  working_dir: /here
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 60s

services:
  coordinator:
    <<: *daemon
    profiles: [hub]
    command: [d4l-coordinator, start, --report]
    environment:
      D4L_BIND: tcp://0.0.0.0:5550
      D4L_KEYS: keys
      D4L_OUT: ${OUT:-out}
      # For `docker compose exec coordinator d4l-coordinator watch`.
      D4L_COORDINATOR: tcp://127.0.0.1:5550
      D4L_TOKEN_FILE: ${OUT:-out}/admin.token
    restart: on-failure:5

  relay:
    <<: *daemon
    profiles: [hub]
    command: [d4l-relay, start, --stay]
    environment:
      D4L_BIND: tcp://0.0.0.0:5552
      D4L_COORDINATOR: tcp://127.0.0.1:5550
      D4L_TOKEN_FILE: ${OUT:-out}/relay.token
    restart: unless-stopped

  agent:
    <<: *daemon
    profiles: [site]
    command: [d4l-agent, start, --stay]
    environment:
      D4L_STATE: state
      D4L_HEALTH_FILE: /tmp/alive
    healthcheck:
      test: [CMD-SHELL, "find /tmp/alive -mmin -1 | grep -q ."]
      start_period: 60s
    restart: unless-stopped
