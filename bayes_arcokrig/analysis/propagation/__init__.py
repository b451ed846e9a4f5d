"""An output's distribution under random inputs."""
