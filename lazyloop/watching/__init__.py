"""Following the plants on a broker, without taking part."""
