#include "region/lookup.h"

#include "heap/meta.h"

struct lookup_node lookup_root;

static struct lookup_node *child_of(struct lookup_node *node, size_t index)
{
    void *child = atomic_load(&node->children[index]);
    if (child)
        return child;
    struct lookup_node *const fresh = meta_alloc(sizeof *fresh);
    if (!fresh || atomic_compare_exchange_strong(&node->children[index], &child, fresh))
        return fresh;
    meta_free(fresh);
    return child;
}

bool lookup_insert(const void *address, purgeable_region *region)
{
    struct lookup_node *const middle = child_of(&lookup_root, lookup_index(address, 2));
    struct lookup_node *const leaf = middle ? child_of(middle, lookup_index(address, 1)) : NULL;
    if (leaf)
        atomic_store(&leaf->children[lookup_index(address, 0)], region);
    return leaf != NULL;
}

void lookup_remove(const void *address)
{
    /* The nodes are there, so this allocates nothing. */
    (void)lookup_insert(address, NULL);
}
