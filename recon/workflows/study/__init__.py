"""The paper's comparison of ADMM and VPAL, on simulated subjects or on a folder of scans."""
