#!/bin/sh
# Makes an account of each secret mqtt_NAME, then becomes the broker.
set -eu
umask 077  # mosquitto wants its passwords and ACL to be its own, and private

: >/tmp/passwords
for secret in /run/secrets/mqtt_*; do
    password=$(head -n 1 "$secret" | tr -d '\r')
    if [ -z "$password" ]; then
        echo "$secret is empty or not readable; put a password in it" >&2
        exit 1
    fi
    # At its prompts: -b would show the password in the process list, and -U cuts one short at a colon.
    printf '%s\n' "$password" "$password" |
        mosquitto_passwd /tmp/passwords "${secret##*/mqtt_}" >/dev/null
done
cat /mosquitto/config/acl >/tmp/acl

exec mosquitto -c /mosquitto/config/mosquitto.conf
