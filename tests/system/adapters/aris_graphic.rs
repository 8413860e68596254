//! The pictures of ARIS's models.

use super::started;
use crate::harness::*;

fn png_of(width: u32, height: u32) -> Vec<u8> {
    let mut written = Vec::new();
    let mut encoder = png::Encoder::new(&mut written, width, height);
    encoder.set_color(png::ColorType::Grayscale);
    let stripes: Vec<u8> = (0..width * height).map(|index| if index % 2 == 0 { 100 } else { 200 }).collect();
    encoder.write_header().unwrap().write_image_data(&stripes).unwrap();
    written
}

#[test]
fn a_models_graphic_is_the_png_that_it_links_scaled_down_to_the_bounds() {
    let (_server, admin) = started();
    let picture = png_of(40, 20);
    let with_picture =
        |name: &str, bytes: &[u8]| admin.add_model(json!({ name: admin.upload_named("flow.png", bytes) }));
    let ask = |model: &str, bounds: &str| admin.aris("GET", "models", &format!("/{model}/graphic?{bounds}")).send();
    let graphic = |model: &str, bounds: &str| from_base64(&ask(model, bounds).item()["graphic"]);
    let model = with_picture("graphic", &picture);
    for bounds in ["", "maxwidth=40&maxheight=20", "maxwidth=4000"] {
        assert_eq!(graphic(&model, bounds), picture);
    }
    assert_eq!(graphic(&with_picture("picture_file", &picture), ""), picture);

    for (bounds, size) in [("maxwidth=20", (20, 10)), ("maxwidth=20&maxheight=5", (10, 5)), ("maxwidth=1", (1, 1))] {
        let mut reader = png::Decoder::new(std::io::Cursor::new(graphic(&model, bounds))).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        let frame = reader.next_frame(&mut pixels).unwrap();
        assert!((frame.width, frame.height) == size && pixels.iter().all(|grey| *grey == 150), "{bounds}");
    }
    ask(&with_picture("graphic", &picture[..60]), "maxwidth=5").refuses(400, "cannot be scaled");
    let mut huge = picture.clone();
    huge[16..24].fill(0x7F);
    ask(&with_picture("graphic", &huge), "maxwidth=5").refuses(413, "not scaled");
    ask(&admin.add_model(json!({})), "").refuses(404, "no picture");
}

/// A PNG of two pixels.
fn pair(colours: png::ColorType, palette: &[u8], pixels: &[u8]) -> Vec<u8> {
    let mut written = Vec::new();
    let mut encoder = png::Encoder::new(&mut written, 2, 1);
    encoder.set_color(colours);
    if !palette.is_empty() {
        encoder.set_palette(palette);
    }
    encoder.write_header().unwrap().write_image_data(pixels).unwrap();
    written
}

#[test]
fn a_clear_pixel_adds_no_colour_and_a_damaged_palette_is_refused() {
    let (_server, admin) = started();
    let halved = |picture: Vec<u8>| {
        let model = admin.add_model(json!({ "graphic": admin.upload_named("flow.png", &picture) }));
        admin.aris("GET", "models", &format!("/{model}/graphic?maxwidth=1")).send()
    };
    let pixel = |reply: Message| {
        let mut reader =
            png::Decoder::new(std::io::Cursor::new(from_base64(&reply.item()["graphic"]))).read_info().unwrap();
        reader.next_row().unwrap().unwrap().data().to_vec()
    };
    assert_eq!(pixel(halved(pair(png::ColorType::Rgba, &[], &[200, 0, 0, 255, 0, 0, 0, 0]))), [200, 0, 0, 127]);
    assert_eq!(pixel(halved(pair(png::ColorType::Indexed, &[10, 20, 30, 30, 40, 50], &[0, 1]))), [20, 30, 40]);
    for palette in [vec![1; 4], vec![1; 767]] {
        halved(pair(png::ColorType::Indexed, &palette, &[0, 1])).refuses(400, "cannot be scaled");
    }
}
