"""The embedded broker, and configurations for Mosquitto."""
