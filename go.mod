module github.com/interlock-net/interlock

go 1.26
