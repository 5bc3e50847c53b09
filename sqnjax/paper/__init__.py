"""The experiments of Wang, Ma and Liu (2014). Their public face is `sqnjax reproduce`."""
