//! A seeded run of the property that `fuzz/` explores at length.

#[path = "../../../fuzz/properties/image.rs"]
mod properties;

#[test]
fn no_image_causes_a_panic() {
    assert!(properties::image(&[]) && properties::image(&[0, 0, 0xc0]));
    let mut rng = fastrand::Rng::with_seed(1);
    let unsound = (0..1000).filter(|_| {
        let mut edits = vec![0; 4 * rng.usize(1..16)];
        rng.fill(&mut edits);
        !properties::image(&edits)
    });
    assert!(unsound.count() > 500);
}
