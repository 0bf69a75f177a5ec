mode: self
