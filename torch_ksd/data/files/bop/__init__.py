"""The files of BOP, the benchmark for 6D object poses: labels, results, boxes and symmetries."""
