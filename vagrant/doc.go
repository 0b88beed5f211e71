// Package vagrant has no code. Its tests run the Vagrantfile and the provisioning scripts beside it.
package vagrant
