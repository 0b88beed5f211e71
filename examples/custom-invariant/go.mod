module example.com/custom-invariant

go 1.26.0

require github.com/interlock-net/interlock v0.0.0

replace github.com/interlock-net/interlock => ../..
