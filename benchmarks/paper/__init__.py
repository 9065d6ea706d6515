"""The experiments of Daneshmand, Sun, Scutari, Facchinei and Sadler (JMLR 20, 2019), in the simulator."""
