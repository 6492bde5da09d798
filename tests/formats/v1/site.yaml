# The site that state/ and backup.yaml come from.
name: plant
buses:
  line:
    port: /dev/ttyUSB0
    baud: 57600
    parity: none
    stop_bits: 1
    devices:
      air:
        model: aichi-trx
        address: 1
        write_budget: {burst: 2, per_day: 0}
      dosing:
        model: tokyo-keiso-sfc3000
        address: 4
        units: {total: mL}
      純水:
        model: tokyo-keiso-ucf006
        address: 3
mqtt:
  url: mqtt://127.0.0.1:1883
  access: service
sparkplug:
  url: mqtt://127.0.0.1:1884
  group: works
  access: configure
