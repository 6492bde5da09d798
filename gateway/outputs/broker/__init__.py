"""The link to an MQTT broker, which the plain MQTT and Sparkplug outputs share."""
