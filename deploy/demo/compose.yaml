# Simulated meters, a broker and the gateway: `docker compose up --build`, then http://127.0.0.1:8080/
# Nothing asks for a login, so every port is published on loopback only. `docker compose down -v` removes it all.

x-flowgw: &flowgw
  build: ../..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["./site.yaml:/etc/flowgw/site.yaml:ro"]

services:
  gateway:
    <<: *flowgw
    depends_on: [broker]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:4840:4840"]

  meters:
    <<: *flowgw
    command: [simulate, /etc/flowgw/site.yaml]
    network_mode: service:gateway  # the simulator listens on loopback only
    healthcheck: {disable: true}

  broker:
    image: eclipse-mosquitto:2.0
    volumes: ["./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"]
    ports: ["127.0.0.1:1883:1883"]
