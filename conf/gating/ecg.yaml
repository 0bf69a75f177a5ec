mode: ecg
