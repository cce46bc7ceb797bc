//! The stock of a sale in one process.

use std::{
    collections::{BTreeMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::{Mutex, MutexGuard, PoisonError},
};

use super::{Level, Order, PRODUCTS};

pub struct MemoryStock {
    shelves: Mutex<BTreeMap<u64, Shelf>>,
    hasher: RandomState,
}

#[derive(Default)]
struct Shelf {
    left: u64,
    /// Keyed hashes, so that an order takes eight bytes however long its user's ID is.
    buyers: HashSet<u64>,
}

impl MemoryStock {
    pub fn new(opening_stock: u64) -> Self {
        let shelves = PRODUCTS.map(|sku| (sku, Shelf { left: opening_stock, ..Shelf::default() }));
        Self { shelves: Mutex::new(shelves.into()), hasher: RandomState::new() }
    }

    pub fn order(&self, sku: u64, user: &[u8]) -> Order {
        let buyer = self.hasher.hash_one(user);
        match self.shelves().entry(sku).or_default() {
            shelf if shelf.buyers.contains(&buyer) => Order::Repeated,
            Shelf { left: 0, .. } => Order::SoldOut,
            shelf => {
                shelf.left -= 1;
                shelf.buyers.insert(buyer);
                Order::Placed
            }
        }
    }

    pub fn orders_of(&self, user: &[u8]) -> Vec<u64> {
        let (buyer, shelves) = (self.hasher.hash_one(user), self.shelves());
        shelves
            .iter()
            .filter(|(_, shelf)| shelf.buyers.contains(&buyer))
            .map(|(sku, _)| *sku)
            .collect()
    }

    pub fn restock(&self, sku: u64, left: u64) {
        self.shelves().entry(sku).or_default().left = left;
    }

    pub fn levels(&self) -> BTreeMap<u64, Level> {
        let level = |shelf: &Shelf| Level { stock: shelf.left, sold: shelf.buyers.len() as u64 };
        self.shelves().iter().map(|(sku, shelf)| (*sku, level(shelf))).collect()
    }

    fn shelves(&self) -> MutexGuard<'_, BTreeMap<u64, Shelf>> {
        self.shelves.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
