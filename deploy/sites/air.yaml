# Compressed air: TRX meters in two places, for a SCADA host that speaks Sparkplug B.
name: compressor-room  # the edge node's id
state_dir: /var/lib/flowgw

x-air: &air
  model: aichi-trx
  units: {flow_rate: m3/min, pressure: bar}

buses:
  compressors:
    port: /dev/flowgw/line1  # at the factory's 115200 8E1
    devices:
      compressor1: {<<: *air, address: 1}
      compressor2: {<<: *air, address: 2}
      header: {<<: *air, address: 3, poll_interval: 500ms}
  paint_shop:
    port: socket://device-server.plant.example:4001  # in raw TCP mode, not as a Modbus TCP gateway
    baud: 19200  # slower, for a long cable; set the meter and the device server to match
    devices:
      paint_booth: {<<: *air, address: 1, poll_interval: 2s}

sparkplug:
  url: mqtt://broker.plant.example:1883
  username: compressor-room
  password_file: mqtt_password  # beside this file
  group: utilities
  primary_host: scada  # readings wait in the log while this host is offline
  access: configure  # it may change settings such as alarm limits, but not clear a total

http: {}  # the console, read-only, on 127.0.0.1:8080
