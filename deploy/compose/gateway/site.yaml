# Put your meters here. The addresses are the container's: compose.yaml decides who can reach them.
name: plant
state_dir: /var/lib/flowgw

buses:
  line1:
    port: /dev/flowgw/line1
    devices:
      air1: {model: aichi-trx, address: 1}

mqtt:
  url: mqtt://broker:1883
  username: gateway
  password_file: /run/secrets/mqtt_gateway
  access: configure  # for the accounts that broker/acl lets send requests

opcua:
  listen: 0.0.0.0:4840
  host_names: ["${GATEWAY_HOST:-localhost}"]

http:
  listen: 0.0.0.0:8080
  host_names: ["${GATEWAY_HOST:-localhost}", gateway]

users:
  admin: {password_hash: "${ADMIN_HASH}", access: service}
