// Package netlabtest gives tests their network namespaces. It is apart from netlab, which is part of the product.
package netlabtest
