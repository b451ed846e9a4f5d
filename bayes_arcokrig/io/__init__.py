"""Tables, configs and saved fits."""
