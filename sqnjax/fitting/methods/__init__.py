"""The fitting methods. Each joins a curvature model, a step rule and a sampling rule."""
