backend: ducc0
